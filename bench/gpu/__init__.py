"""What can be told of a GPU's work without one (`layout`, `compile`), and with one (`check`)."""

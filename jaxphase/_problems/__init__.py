"""What the user gave, checked: data, support, noise and starts."""

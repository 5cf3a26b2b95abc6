"""All that knows the machine, or leans on JAX's private parts."""

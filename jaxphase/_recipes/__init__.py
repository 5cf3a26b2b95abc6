"""What `solve` runs for each kind of problem, the polish, and the verdict."""

"""A problem: its data, its checks, its noise, and the `Model` that solvers see."""

"""The one loop, and the three ways to use it: restarts, unrolling, and a fixed point's gradient."""

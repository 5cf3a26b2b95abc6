"""Loops, lanes, threads, meshes and the queue. They know no recipe and no operator."""

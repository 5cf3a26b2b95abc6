def with_gradients(best, *a):
    return best

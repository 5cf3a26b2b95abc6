"""One reader for each format of a scan. Each gives the arguments of `scan` that a file states."""

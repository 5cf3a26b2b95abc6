"""The files of crystallography. Each reader gives the `Facts` that its file states."""

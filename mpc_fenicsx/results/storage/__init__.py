"""The files of a stored run."""

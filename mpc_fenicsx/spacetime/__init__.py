"""The paper's systems as UFL forms on a mesh of space and time."""

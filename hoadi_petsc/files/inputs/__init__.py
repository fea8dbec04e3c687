"""What people type: case files and books, in the many ways that they are written."""

"""One solve: a contract marched through its steps on one grid."""

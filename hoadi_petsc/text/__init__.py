"""Values to and from text and files. It knows nothing of options, so that `problem` can build on it."""

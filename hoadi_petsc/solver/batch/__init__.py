"""Running many: options that share a refinement, dealt to groups of ranks."""

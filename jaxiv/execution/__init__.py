"""Running the core: padding, chunks, devices and progress."""

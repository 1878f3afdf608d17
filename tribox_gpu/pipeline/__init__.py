"""From a scanner's file to images: settings, reading, and stacks of slices."""

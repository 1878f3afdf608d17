"""The X-ray transform, and the engines that apply it."""

"""Ready-made problems, and the automatic choice of their regularization weights."""

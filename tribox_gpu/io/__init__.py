"""Reading and writing images, tables and figures. No reader unpickles."""

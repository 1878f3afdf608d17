"""Images, tables and figures as files. No reader unpickles."""

"""Reading a spec: from text to a validated `Spec`."""

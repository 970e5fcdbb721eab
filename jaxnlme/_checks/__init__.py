"""Model checks. `jaxnlme.checks` lists the public ones."""

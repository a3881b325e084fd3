"""Where EM starts: the empty scene under each light."""

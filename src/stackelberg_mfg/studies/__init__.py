"""The paper's experiments (`smfg paper`) and its theorems (`smfg study`)."""

# The defaults: EPI-TrACR in one pass, with the error terms that the data support.
version: 1

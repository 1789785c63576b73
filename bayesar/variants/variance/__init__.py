"""Normal errors whose log SD is a regression on some terms."""

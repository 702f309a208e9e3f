"""The MT–PFC loop of Ardid, Wang & Compte 2007."""

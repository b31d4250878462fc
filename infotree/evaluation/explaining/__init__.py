"""`infotree explain`: finds the turn at which a saved episode was lost, by forking it and sampling on."""

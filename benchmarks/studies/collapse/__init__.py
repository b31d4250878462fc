"""Do the warnings notice the runs of the learning study that collapsed, and does going back save those runs?"""

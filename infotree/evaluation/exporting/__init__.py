"""`infotree export`: writes a run's episodes as data for supervised or preference training."""

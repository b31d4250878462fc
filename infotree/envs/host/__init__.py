"""What environments use on the host, outside any sandbox: the cache folder, helper processes and threads."""

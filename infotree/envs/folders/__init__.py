"""Moving folders into and out of sandboxes as plain data. `guest` runs inside the sandbox, and `files` on the host."""

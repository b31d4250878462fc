"""The program that runs inside a sandbox. It uses the standard library only, and is imported there as `guest`.

One supervisor (`server`) answers the host and never runs the model's code. Each sandbox and each snapshot is one idle
process (`worker`) and its files. A call runs in a fork of that process. If the call finishes, the fork replaces the
original; after a crash or timeout, the original is still there. So no call changes an idle worker, and a snapshot can
share the worker of its source.

The model's code shares its process with `worker`, `interpreter`, `figures`, `shell` and `linux`, and may patch any
module. So these five modules import the functions they need by name, and keep their own copy of the builtins.
"""

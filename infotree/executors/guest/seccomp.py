"""The system-call filter that every worker inherits. It refuses some calls, and refers others to the `Gate`."""

import ctypes
import errno
import os
import struct

from . import linux

_MACHINES = {"x86_64": (0, 0xC000003E), "aarch64": (1, 0xC00000B7)}  # a column of the table, and the audit id
# fmt: off
_TABLE = {
    "add_key": (248, 217), "bpf": (321, 280), "capset": (126, 91), "chroot": (161, 51), "clone": (56, 220),
    "clone3": (435, 435), "fcntl": (72, 25), "fork": (57, None), "fsconfig": (431, 431), "fsmount": (432, 432),
    "fsopen": (430, 430), "fspick": (433, 433), "io_uring_setup": (425, 425), "ioctl": (16, 29),
    "ioprio_set": (251, 30), "kcmp": (312, 272), "keyctl": (250, 219), "kill": (62, 129), "memfd_create": (319, 279),
    "memfd_secret": (447, 447), "mount": (165, 40), "mount_setattr": (442, 442), "move_mount": (429, 429),
    "mq_open": (240, 180), "msgget": (68, 186), "open_tree": (428, 428), "open_tree_attr": (467, 467),
    "perf_event_open": (298, 241), "pidfd_getfd": (438, 438), "pidfd_send_signal": (424, 424), "pivot_root": (155, 41),
    "prlimit64": (302, 261), "process_vm_readv": (310, 270), "process_vm_writev": (311, 271), "ptrace": (101, 117),
    "request_key": (249, 218), "rt_sigqueueinfo": (129, 138), "rt_tgsigqueueinfo": (297, 240),
    "sched_setaffinity": (203, 122), "sched_setattr": (314, 274), "sched_setparam": (142, 118),
    "sched_setscheduler": (144, 119), "seccomp": (317, 277), "semget": (64, 190), "setns": (308, 268),
    "setpriority": (141, 140), "shmget": (29, 194), "syslog": (103, 116), "tgkill": (234, 131), "tkill": (200, 130),
    "umount2": (166, 39), "unshare": (272, 97), "userfaultfd": (323, 282), "vfork": (58, None),
}
_REFUSED = (
    "chroot", "fsconfig", "fsmount", "fsopen", "fspick", "mount", "mount_setattr", "move_mount", "open_tree",
    "open_tree_attr", "pivot_root", "setns", "umount2",  # the file system is the supervisor's to arrange
    "ioprio_set", "pidfd_getfd", "process_vm_readv", "process_vm_writev", "ptrace",  # these reach other processes
    "add_key", "keyctl", "mq_open", "msgget", "request_key", "semget", "shmget",  # state that branches would share
    "bpf", "perf_event_open", "syslog", "userfaultfd",
)
# fmt: on
# Libraries fall back to older calls, which the filter can read or the limits do count.
_ABSENT = ("clone3", "io_uring_setup", "memfd_create", "memfd_secret", "pidfd_send_signal")
_ON_SELF_ONLY = ("prlimit64", "sched_setaffinity", "sched_setattr", "sched_setparam", "sched_setscheduler")
SIGNALS = ("kill", "tkill", "tgkill", "rt_sigqueueinfo", "rt_tgsigqueueinfo")
FORKS = ("clone", "fork", "vfork")

_COLUMN, _ARCHITECTURE = _MACHINES.get(os.uname().machine, (None, 0))
NUMBERS = {name: n for name, row in _TABLE.items() if _COLUMN is not None and (n := row[_COLUMN]) is not None}

_LOAD, _IF_EQUAL, _IF_AT_LEAST, _IF_ANY_BIT, _RETURN = 0x20, 0x15, 0x35, 0x45, 0x06
_Program = list[tuple[int, int, int, int]]  # operation, jump if true, jump if false, operand
_ALLOW: _Program = [(_RETURN, 0, 0, 0x7FFF0000)]
_ASK: _Program = [(_RETURN, 0, 0, 0x7FC00000)]
_REFUSE: _Program = [(_RETURN, 0, 0, 0x50000 | errno.EPERM)]
_MISSING: _Program = [(_RETURN, 0, 0, 0x50000 | errno.ENOSYS)]


def _refuse_if(argument: int, test: int, *values: int) -> _Program:
    program = [(_LOAD, 0, 0, 16 + 8 * argument)]
    for value in values:
        program += [(test, 0, 1, value), *_REFUSE]
    return program


def _program(ask_to_fork: bool) -> _Program:
    fork = _ASK if ask_to_fork else _ALLOW
    rules = {
        **dict.fromkeys(_REFUSED, _REFUSE),
        **dict.fromkeys(_ABSENT, _MISSING),
        **dict.fromkeys((*SIGNALS, "capset", "unshare"), _ASK),
        **dict.fromkeys(_ON_SELF_ONLY, _refuse_if(0, _IF_AT_LEAST, 1) + _ALLOW),
        **dict.fromkeys(FORKS, fork),
        "clone": _refuse_if(0, _IF_ANY_BIT, 0x7E028000) + fork,  # new namespaces, and CLONE_PARENT
        "setpriority": _refuse_if(0, _IF_AT_LEAST, 1) + _refuse_if(1, _IF_AT_LEAST, 1) + _ALLOW,
        # Naming the owner of a descriptor has the kernel signal that process.
        "fcntl": _refuse_if(1, _IF_EQUAL, 8, 15) + _ALLOW,
        "ioctl": _refuse_if(1, _IF_EQUAL, 0x8901, 0x8902) + _ALLOW,
    }
    program = [(_LOAD, 0, 0, 4), (_IF_EQUAL, 1, 0, _ARCHITECTURE), *_MISSING]
    program += [(_LOAD, 0, 0, 0), (_IF_AT_LEAST, 0, 1, 0x40000000), *_MISSING]  # x32 numbers
    for name, rule in rules.items():
        if name in NUMBERS:
            program += [(_IF_EQUAL, 0, len(rule), NUMBERS[name]), *rule]
    return program + _ALLOW


def install(ask_to_fork: bool) -> int:
    """Filter this process and its descendants. Returns the descriptor on which their questions arrive."""
    if not NUMBERS:
        raise OSError(errno.ENOSYS, f"there is no system-call filter for {os.uname().machine}")
    program = _program(ask_to_fork)
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    header = ctypes.create_string_buffer(struct.pack("HP", len(program), ctypes.addressof(code)))
    linux.prctl(linux.PR_SET_NO_NEW_PRIVS, 1)
    set_mode_filter, new_listener = 1, 8
    return linux.syscall(NUMBERS["seccomp"], set_mode_filter, new_listener, ctypes.addressof(header))

"""The system-call filter that every worker inherits. It refuses some calls, and refers others to the `Gate`."""

import ctypes
import errno
import os
import struct
from dataclasses import dataclass

from . import linux

_MACHINES = {"x86_64": (0, 0xC000003E), "aarch64": (1, 0xC00000B7)}  # a column of the table, and the audit id
# fmt: off
_TABLE = {
    "add_key": (248, 217), "bind": (49, 200), "bpf": (321, 280), "capset": (126, 91), "chmod": (90, None),
    "chown": (92, None), "chroot": (161, 51), "clone": (56, 220), "clone3": (435, 435), "connect": (42, 203),
    "fallocate": (285, 47), "fanotify_init": (300, 262), "fchmod": (91, 52), "fchmodat": (268, 53),
    "fchmodat2": (452, 452), "fchown": (93, 55), "fchownat": (260, 54), "fcntl": (72, 25), "fork": (57, None),
    "fremovexattr": (199, 16), "fsconfig": (431, 431), "fsetxattr": (190, 7), "fsmount": (432, 432),
    "fsopen": (430, 430), "fspick": (433, 433), "futimesat": (261, None), "inotify_add_watch": (254, 27),
    "io_uring_setup": (425, 425), "ioctl": (16, 29), "ioprio_set": (251, 30), "kcmp": (312, 272), "keyctl": (250, 219),
    "kill": (62, 129), "lchown": (94, None), "lremovexattr": (198, 15), "lsetxattr": (189, 6),
    "memfd_create": (319, 279), "memfd_secret": (447, 447), "mount": (165, 40), "mount_setattr": (442, 442),
    "move_mount": (429, 429), "mq_open": (240, 180), "mq_unlink": (241, 181), "msgctl": (71, 187), "msgget": (68, 186),
    "msgrcv": (70, 188), "msgsnd": (69, 189), "open": (2, None), "open_tree": (428, 428), "open_tree_attr": (467, 467),
    "openat": (257, 56), "openat2": (437, 437), "perf_event_open": (298, 241), "pidfd_getfd": (438, 438),
    "pidfd_send_signal": (424, 424), "pivot_root": (155, 41), "prlimit64": (302, 261), "process_vm_readv": (310, 270),
    "process_vm_writev": (311, 271), "ptrace": (101, 117), "removexattr": (197, 14), "request_key": (249, 218),
    "rt_sigqueueinfo": (129, 138), "rt_tgsigqueueinfo": (297, 240), "sched_setaffinity": (203, 122),
    "sched_setattr": (314, 274), "sched_setparam": (142, 118), "sched_setscheduler": (144, 119), "seccomp": (317, 277),
    "semctl": (66, 191), "semget": (64, 190), "semop": (65, 193), "semtimedop": (220, 192),
    "set_robust_list": (273, 99), "setns": (308, 268), "setpriority": (141, 140), "setxattr": (188, 5),
    "shmat": (30, 196), "shmctl": (31, 195), "shmget": (29, 194), "socket": (41, 198), "socketpair": (53, 199),
    "syslog": (103, 116), "tgkill": (234, 131), "tkill": (200, 130), "truncate": (76, 45), "umount2": (166, 39),
    "unshare": (272, 97), "userfaultfd": (323, 282), "utime": (132, None), "utimensat": (280, 88),
    "utimes": (235, None), "vfork": (58, None),
}
_REFUSED = (
    "chroot", "fsconfig", "fsmount", "fsopen", "fspick", "mount", "mount_setattr", "move_mount", "open_tree",
    "open_tree_attr", "pivot_root", "setns", "umount2",  # only the supervisor may mount
    "ioprio_set", "pidfd_getfd", "process_vm_readv", "process_vm_writev", "ptrace",  # these reach other processes
    "add_key", "keyctl", "mq_open", "msgget", "request_key", "semget", "shmget",  # state that branches would share
    "mq_unlink", "msgctl", "msgrcv", "msgsnd", "semctl", "semop", "semtimedop", "shmat", "shmctl",  # or the host's
    "bpf", "fanotify_init", "perf_event_open", "syslog", "userfaultfd",
)
# fmt: on
# Reported as missing, so that libraries fall back to older calls that the filter can inspect or the limits count.
_ABSENT = ("clone3", "io_uring_setup", "memfd_create", "memfd_secret", "pidfd_send_signal")
_ON_SELF_ONLY = ("prlimit64", "sched_setaffinity", "sched_setattr", "sched_setparam", "sched_setscheduler")
SIGNALS = ("kill", "tkill", "tgkill", "rt_sigqueueinfo", "rt_tgsigqueueinfo")
FORKS = ("clone", "fork", "vfork")
BIRTH = "set_robust_list"  # the C library's first call in each new process and thread
ATTRIBUTES = ("chmod", "fchmod", "fchmodat", "chown", "fchown", "fchownat", "lchown", "utimensat")
_OTHER_ATTRIBUTES = ("fchmodat2", "futimesat", "utime", "utimes")
_EXTENDED_ATTRIBUTES = tuple(f"{way}{verb}xattr" for way in ("", "f", "l") for verb in ("set", "remove"))
_FILE_FLAGS = (0x40086602, 0x40087602, 0x401C5820, 0x40806685)  # the ioctls of chattr and fs-verity
_FIRST_UNKNOWN = 463  # higher numbers are newer ways to change attributes, or calls that do not exist yet

_COLUMN, _ARCHITECTURE = _MACHINES.get(os.uname().machine, (None, 0))
NUMBERS = {name: n for name, row in _TABLE.items() if _COLUMN is not None and (n := row[_COLUMN]) is not None}

_LOAD, _IF_EQUAL, _IF_AT_LEAST, _IF_ANY_BIT, _AND, _RETURN = 0x20, 0x15, 0x35, 0x45, 0x54, 0x06
_Program = list[tuple[int, int, int, int]]  # operation, jump if true, jump if false, operand
_ALLOW: _Program = [(_RETURN, 0, 0, 0x7FFF0000)]
_ASK: _Program = [(_RETURN, 0, 0, 0x7FC00000)]
_REFUSE: _Program = [(_RETURN, 0, 0, 0x50000 | errno.EPERM)]
_MISSING: _Program = [(_RETURN, 0, 0, 0x50000 | errno.ENOSYS)]
_UNSUPPORTED: _Program = [(_RETURN, 0, 0, 0x50000 | errno.EOPNOTSUPP)]


@dataclass(frozen=True)
class Profile:
    """The filter's optional rules. Which rules are needed depends on the sandbox's other isolation."""

    counted: tuple[str, ...] = ()  # the calls at which the gate counts processes
    attributes: bool = False  # others' files are reachable by path, so the gate makes changes to modes and times
    truncation: bool = False  # block truncation, since nothing else stops a readable file from being emptied
    host: bool = False  # the sandbox shares the host's network and disk


def _refuse_if(argument: int, test: int, *values: int) -> _Program:
    program = [(_LOAD, 0, 0, 16 + 8 * argument)]
    for value in values:
        program += [(test, 0, 1, value), *_REFUSE]
    return program


def _guards(profile: Profile) -> dict[str, _Program]:
    rules: dict[str, _Program] = {}
    if profile.attributes:
        rules |= dict.fromkeys(ATTRIBUTES, _ASK) | dict.fromkeys(_OTHER_ATTRIBUTES, _MISSING)
        rules |= dict.fromkeys(_EXTENDED_ATTRIBUTES, _UNSUPPORTED)
    if profile.truncation:
        rules |= {"truncate": _REFUSE, "openat2": _MISSING}
        for name, flags in (("open", 1), ("openat", 2)):  # Landlock sees O_TRUNC only beside O_WRONLY or O_RDWR
            masked = [(_LOAD, 0, 0, 16 + 8 * flags), (_AND, 0, 0, os.O_TRUNC | os.O_ACCMODE)]
            rules[name] = masked + _refuse_if(0, _IF_EQUAL, os.O_TRUNC, os.O_TRUNC | os.O_ACCMODE)[1:] + _ALLOW
    if profile.host:
        rules |= dict.fromkeys(("bind", "connect", "inotify_add_watch", "socket"), _REFUSE)
        rules["fallocate"] = _UNSUPPORTED  # it could fill a disk between two measurements
        # Allow only a connected Unix pair: a datagram socket can send to any address.
        local = _refuse_if(0, _IF_AT_LEAST, 2)
        rules["socketpair"] = local + _refuse_if(1, _IF_ANY_BIT, 2) + _ALLOW
    return rules


def _program(profile: Profile) -> _Program:
    fork = _ASK if profile.counted == FORKS else _ALLOW
    rules = {
        **_guards(profile),
        **dict.fromkeys(profile.counted, _ASK),
        **dict.fromkeys(_REFUSED, _REFUSE),
        **dict.fromkeys(_ABSENT, _MISSING),
        **dict.fromkeys((*SIGNALS, "capset", "unshare"), _ASK),
        **dict.fromkeys(_ON_SELF_ONLY, _refuse_if(0, _IF_AT_LEAST, 1) + _ALLOW),
        **dict.fromkeys(FORKS, fork),
        "clone": _refuse_if(0, _IF_ANY_BIT, 0x7E028000) + fork,  # new namespaces, and CLONE_PARENT
        "setpriority": _refuse_if(0, _IF_AT_LEAST, 1) + _refuse_if(1, _IF_AT_LEAST, 1) + _ALLOW,
        # Setting a descriptor's owner would make the kernel signal that process.
        "fcntl": _refuse_if(1, _IF_EQUAL, 8, 15) + _ALLOW,
        "ioctl": _refuse_if(1, _IF_EQUAL, 0x8901, 0x8902, *_FILE_FLAGS) + _ALLOW,
    }
    program = [(_LOAD, 0, 0, 4), (_IF_EQUAL, 1, 0, _ARCHITECTURE), *_MISSING]
    end = _FIRST_UNKNOWN if profile.attributes else 0x40000000  # where the numbers of x32 start
    program += [(_LOAD, 0, 0, 0), (_IF_AT_LEAST, 0, 1, end), *_MISSING]
    for name, rule in rules.items():
        if name in NUMBERS:
            program += [(_IF_EQUAL, 0, len(rule), NUMBERS[name]), *rule]
    return program + _ALLOW


def install(profile: Profile) -> int:
    """Install the filter on this process and its descendants. Return the descriptor for `Gate.serve`."""
    if not NUMBERS:
        raise OSError(errno.ENOSYS, f"there is no system-call filter for {os.uname().machine}")
    program = _program(profile)
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    header = ctypes.create_string_buffer(struct.pack("HP", len(program), ctypes.addressof(code)))
    linux.prctl(linux.PR_SET_NO_NEW_PRIVS, 1)
    set_mode_filter, new_listener = 1, 8
    return linux.syscall(NUMBERS["seccomp"], set_mode_filter, new_listener, ctypes.addressof(header))

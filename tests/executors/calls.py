"""Short ways to make calls that must succeed."""

PATIENCE = 60  # seconds, for a call that is not meant to time out


def python(sandbox, code):
    return _output(sandbox.run("python", code, PATIENCE))


def bash(sandbox, command):
    return _output(sandbox.run("bash", command, PATIENCE))


def fork(sandbox):
    with sandbox.snapshot() as snapshot:
        return snapshot.fork()


def _output(result):
    assert result.status == "ok", result
    return result.output.removesuffix("\n")

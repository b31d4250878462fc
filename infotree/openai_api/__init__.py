"""Requests to OpenAI-compatible servers, for `ServerAgent` and the judge.

Callers write messages and fields as for chat completions. A `Dialect` sends them in the form that the server accepts.
"""

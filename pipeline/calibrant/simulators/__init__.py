"""Running the user's simulator, and telling one simulator from another.

A run passes through three processes:

1. The driver asks for the runs that it lacks (`runs`).
2. A worker makes one run and saves its outcome (`task`), through a child process that it keeps (`process`).
3. That child (`child`) calls the user's Python function (`python_call`) or program (`external`), and checks what
   comes back (`outputs`).

`simulator` and `python` describe a simulator, and `identity` notices when it has changed.
"""

"""A simulator that is any Python callable: a closure, a lambda, an object, or a function in a notebook's cell.

It has no file to import or to hash. So `fingerprint.py` hashes all that it reaches, to notice when it changes, and
`parcel.py` packs it in a file beside the store, which each worker reads once. Only a simulator's own process ever
unpacks that.
"""

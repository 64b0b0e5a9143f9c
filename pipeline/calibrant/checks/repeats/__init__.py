"""Finding measurements that an earlier campaign has used already, for the warning `doubtful-prior`.

`readings` lists both campaigns' measurements in one form, and `matching` tells copies from chance.
"""

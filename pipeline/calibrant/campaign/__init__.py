"""The campaign file and the measurements that it names."""

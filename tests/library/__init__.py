"""Mocks and measurements that the tests run in small, and `make validate` in full."""

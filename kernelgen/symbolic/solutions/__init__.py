"""The solutions that no potential gives: sources and exponentials."""

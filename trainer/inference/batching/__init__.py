"""Packing series into tiles, blocks and buckets, and placing them on devices."""

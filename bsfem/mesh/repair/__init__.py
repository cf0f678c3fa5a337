"""Repair of faulty surfaces and volume meshes."""

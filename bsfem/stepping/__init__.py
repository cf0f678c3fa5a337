"""Time schemes and step control. They see the system M dy/dt = F(y, t) and nothing of the mesh."""

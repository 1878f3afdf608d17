"""The functions f, g and h of a problem: their values, gradients, proximal operators and convex conjugates."""

"""The CT pipeline, from a scanner's file to images.

Its steps are configuration, reading, alignment, planning, solving and writing.
"""

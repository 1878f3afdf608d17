"""The CT pipeline, from a scanner's file to images: configuration, reading, alignment, planning, solving and
writing.
"""

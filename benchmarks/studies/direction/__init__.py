"""The test of direction: does each update point toward the better choice?"""

"""When does a sample change its method or its precision, and to which?"""

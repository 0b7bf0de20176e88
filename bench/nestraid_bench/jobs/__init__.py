"""Users' fio job files, made safe to run on an array.

fio never sees the user's file. It is read here (`syntax`), each option is passed, redirected or refused (`options`,
`screening`), the offsets are fitted to the array (`placing`), and a new file is written (`staging`). That file
holds no path, variable or include of the user's, and only options that are known to name no target.
"""

"""Keys whose records commit in the app's own database transaction.

interface   what an adapter for a database library implements: `Transactional` and `Work`.
table       the table of records, and its SQL.
sql         patterns by which an adapter recognises the app's statements.
rule        `Idempotency(transaction=)`: when a request's transaction begins.
request     that transaction: claiming a key in it, and whether it commits.
"""

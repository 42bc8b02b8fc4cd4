/**
 * Finds what the tool that delivered a value should have dealt with, and has not. Such a value would often pass: every
 * pod would share the secret `$(SECRET)`, and join the cluster `orders  # live`.
 */

/** `$(NAME)` of Kubernetes, `${NAME}` and `$NAME` of shells and Compose, and a Helm template. */
const PLACEHOLDER = /\$\([a-z_][\w.-]*\)|\$\{[a-z_]\w*(?::?[-?+][^}]*)?\}|\{\{-?\s*\.\w/i;
const BARE_PLACEHOLDER = /^\$[A-Z_][A-Z\d_]*$/;
/** What Go's templates print for a value that is not there. */
const MISSING = /<no value>|<nil>/;
const COMMENT = /[ \t]#|^#\s/;

/** What is wrong with `text`, if a part of it was never filled in. It quotes nothing, since it may be a secret. */
export function unfilled(text: string): string | undefined {
  if (MISSING.test(text)) return "holds what a template prints for a missing value: give the template that value";
  if (!PLACEHOLDER.test(text) && !BARE_PLACEHOLDER.test(text)) return undefined;
  return "holds a placeholder that nothing has filled in: define the variable that it names, and do so before this one";
}

/** Whether an unquoted value of an env file seems to go on with a comment, which some loaders keep and others drop. */
export function hasComment(text: string): boolean {
  return !text.trim().includes("\n") && COMMENT.test(text);
}

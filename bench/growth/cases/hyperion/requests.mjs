// The words in which the cases of Hyperion's routes are written. `answerOf` picks the figure that is compared with
// `expected` out of the answer. With `counts: true`, a figure over 1,000 is judged for each thousand rows.

export const get = (path, query, answerOf, expected) => ({
  path: `${path}?${new URLSearchParams(query)}`,
  answerOf,
  expected,
})

export const post = (path, body, answerOf, expected) => ({ path, body, answerOf, expected })

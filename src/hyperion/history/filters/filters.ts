import { isName } from '../../../antelope/name.js'
import { badParameter, quoted } from '../../api/parameters.js'
import type { OtherKeys } from '../../api/route.js'
import { DERIVED_FIELDS } from '../action-data.js'
import { type ActionName, named, type Where } from '../where.js'
import { COLUMNS } from './columns.js'
import { atPaths, dataField } from './data.js'
import { matching } from './values.js'
import { hasWords } from './words.js'

export interface Filter {
  where: Where
  /** Set if every match concerns one of these accounts. */
  accounts?: string[] | undefined
}

/** Bounds the size of the SQL. */
const MOST_VALUES = 200
const MOST_STEPS = 16
/** wharfkit writes these keys with an underscore. */
const UNDERSCORED = /^(?:transfer_(?:from|to|amount|symbol|memo|quantity)|act_(?:name|account))$/
const OF_AN_ACCOUNT = [
  'transfer.from',
  'transfer.to',
  'receipts.receiver',
  'act.authorization.actor',
  'receipts.auth_sequence.account',
]
const NO_ACTIONS = ['act', 'receipts', 'account_ram_deltas']

export const FILTER_KEYS =
  `Further keys filter, and all must match: ${[...COLUMNS.keys()].join(', ')}; act.data.FIELD for the data of any ` +
  'action, and ACTION.FIELD for that of one, such as transfer.to, transfer.amount or newaccount.newact. ' +
  'In a value, `a,b` is any of them, `a b` all of them, `!a` not that, and `a-b` an inclusive range. ' +
  'transfer.memo matches words. Other keys with no dot are ignored.'

/** The keys that filter. `needsAllWords` is about a memo. Throws a Refusal that names a key which is not valid. */
export function readFilters(keys: OtherKeys, needsAllWords: boolean): Filter[] {
  let room = MOST_VALUES
  return keys.flatMap(([written, value]): Filter[] => {
    const key = UNDERSCORED.test(written) ? written.replace('_', '.') : written.replace(/^@(?=.*\.)/, '')
    if (!COLUMNS.has(key) && !key.includes('.')) return []
    // wharfkit writes an option that is undefined into the URL.
    if (UNDERSCORED.test(written) && value === 'undefined') return []
    room -= value.split(/[\s,]+/).length
    if (room < 0) throw badParameter(written, `has too many values: the filters may have ${MOST_VALUES} in all`)
    const accounts = OF_AN_ACCOUNT.includes(key) && value.split(',').every(isName) ? value.split(',') : undefined
    return [{ where: conditionOf(written, key, value, needsAllWords), accounts }]
  })
}

function conditionOf(written: string, key: string, value: string, needsAllWords: boolean): Where {
  const column = COLUMNS.get(key)
  if (column) return matching(column(written), value)
  const { of, steps } = readDataKey(written, key)
  if (key === 'transfer.memo')
    return hasWords(value, needsAllWords, (_regex) => ({ ...named(of), ...atPaths([steps], { text: { _regex } }) }))
  // wharfkit gives a symbol with its precision: 4,EOS.
  return matching(dataField(written, of, steps), key === 'transfer.symbol' ? value.replace(/\b\d+,/g, '') : value)
}

/** An action's name may have dots too, but a key cannot tell those from the dots between fields. */
function readDataKey(written: string, key: string): { of: ActionName; steps: string[] } {
  const [action = '', ...rest] = key.split('.')
  const isOfAny = action === 'act' && rest[0] === 'data'
  const steps = isOfAny ? rest.slice(1) : rest
  const hasSteps = steps.length > 0 && steps.length <= MOST_STEPS && steps.every((step) => /^\P{C}+$/u.test(step))
  if (!hasSteps || !(isOfAny || (isName(action) && !NO_ACTIONS.includes(action))))
    throw badParameter(quoted(written), 'is no filter: write a key such as act.name, transfer.to or act.data.owner')
  const contract = DERIVED_FIELDS.find((field) => field.action === action)?.contract
  return { of: isOfAny ? {} : { contract, action }, steps }
}

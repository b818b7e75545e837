import { expect, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { token } from '../../src/devchain/traffic.js'

const isDeposit = ({ traces }) => traces[0].values[3] === 'deposit'

test.each([1, 2, 3])('among random forks, each staged deposit is made and then lost (seed %i)', (seed) => {
  const chain = new DevChain({ seed, traffic: 2, forkChance: 0.2, lostDepositEvery: 20 })
  const withDeposit = []
  chain.on('block', (block) => block.transactions.some(isDeposit) && withDeposit.push(block))
  for (let count = 0; count < 210; count++) chain.produce()
  expect(withDeposit).toHaveLength(10)
  expect(withDeposit.filter(({ num, id }) => chain.block(num)?.id === id)).toEqual([])
})

test.each([8, 9, 10, 12, 14, 15])('no staged fork drops a transaction that is pushed after %i blocks', (blocks) => {
  const chain = new DevChain({ seed: 1, lostDepositEvery: 10 })
  const pushed = chain.transaction([token('transfer', 'bob', 'bob', 'carol', '1.0000 EOS', '')])
  for (let count = 0; count < 40; count++) {
    if (count === blocks) chain.push(pushed)
    chain.produce()
  }
  expect(chain.knows(pushed.id)).toBe(true)
})

/** A Yoga server, with one subscription on Yoga's own pub/sub and one on graphql-subscriptions. */
import { createServer } from "node:http";
import { withFilter } from "graphql-subscriptions";
import { createPubSub, createSchema, createYoga } from "graphql-yoga";
import { pubSub } from "../../../src/integrations/graphql/mod.ts";
import { channelWith, serve } from "./member.ts";

const channel = channelWith();
const engine = pubSub(channel, { name: "engine" });
const own = createPubSub({ eventTarget: pubSub(channel) });
const resolve = (payload) => payload;

const schema = createSchema({
  typeDefs: `
    type Said { n: Int!, at: String! }
    type Query { unused: Int }
    type Mutation { say(room: String!, from: Int!, count: Int!): Boolean }
    type Subscription { yoga(room: String!): Said!, engine(room: String!): Said! }`,
  resolvers: {
    Said: { at: ({ at }) => at.toISOString() },
    Mutation: {
      async say(_, { room, from, count }) {
        for (let n = from; n < from + count; n++) {
          own.publish("said", room, { n, at: new Date(n) });
          await engine.publish("said", { room, n, at: new Date(n) });
        }
      },
    },
    Subscription: {
      yoga: { subscribe: (_, { room }) => own.subscribe("said", room), resolve },
      engine: {
        subscribe: withFilter(() => engine.asyncIterableIterator("said"), (said, { room }) => said.room === room),
        resolve,
      },
    },
  },
});

serve(channel, createServer(createYoga({ schema, logging: false })), {
  topics: () => channel.stats().topics?.known ?? 0,
});

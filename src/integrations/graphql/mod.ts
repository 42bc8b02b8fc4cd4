/**
 * GraphQL subscriptions across a group, for graphql-subscriptions and Yoga. It loads neither of them.
 *
 * @module
 */
export { type PubSub, pubSub, type PubSubListener, type PubSubOptions, type TriggerOptions } from "./pub_sub.ts";

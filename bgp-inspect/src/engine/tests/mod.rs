//! The engine as a whole, on built streams.

mod alerts;
mod joining;
mod limits;
mod routes;
mod streams;
